export { memoryStore } from '../store/memory-store.js';
export type { Claim, Standing, Store, StoreRecord } from '../store/store.js';
export { type LeasesOptions, leases } from './leases/leases.js';
export type { Grant, Lease, LeaseOptions, Leases, LeasesEvents, LeasesStats } from './leases/types.js';
