export type { ParticipantOptions } from '../shared/branch-guard.js';
export type { HostOptions, TargetSessionAttrs, WithHosts } from '../shared/host-list.js';
export type { FacadeOptions } from '../shared/pool-facade.js';
export type { ConnectionOptions } from '../shared/recipe.js';
export type { ServerStoreOptions } from '../shared/server-store.js';
export type { ConfigFunction } from '../shared/target-source.js';
export { type PostgresLogOptions, postgresLog, postgresLogSql } from './log.js';
export { type PostgresParticipantOptions, postgresParticipant } from './participant.js';
export { pgPool } from './pg-pool.js';
export { Pool } from './pool.js';
export type { PoolConfig } from './pool-config.js';
export { type PostgresConfig, postgres } from './postgres.js';
export {
  type PostgresStoreOptions,
  type PostgresStoreTables,
  postgresStore,
  postgresStoreSql,
} from './postgres-store.js';
