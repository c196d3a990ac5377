export { cache } from './cache.js';
export type { CacheOptions, CacheTimes } from './options.js';
export type { Cache, CacheEvents, CacheStats, Loader, RemovalReason } from './types.js';
