export { memoryStore } from './memory-store.js';
export type { Claim, ClaimResult, Standing, Store, StoreRecord } from './store.js';
export type { StoreClientOptions } from './store-client.js';
