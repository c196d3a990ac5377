export type { ParticipantOptions } from '../shared/branch-guard.js';
export type { FacadeOptions } from '../shared/pool-facade.js';
export type { ConnectionOptions } from '../shared/recipe.js';
export { type CreatePoolOptions, createPool, type DropInPool } from './create-pool.js';
export { type MysqlLogOptions, mysqlLog, mysqlLogSql } from './log.js';
export { mysql } from './mysql.js';
export { type MysqlPool, mysqlPool } from './mysql-pool.js';
export { mysqlParticipant } from './participant.js';
