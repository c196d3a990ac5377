export type { ConnectionOptions } from '../shared/recipe.js';
export type { ServerStoreOptions } from '../shared/server-store.js';
export type { ConfigFunction } from '../shared/target-source.js';
export { redis } from './redis.js';
export { type RedisClusterOptions, redisCluster } from './redis-cluster.js';
export { type RedisStoreOptions, redisStore } from './redis-store.js';
