export * from './acquisition/index.js';
export * from './acquisition/lookup/index.js';
export * from './core/index.js';
export * from './lifecycle/cache/index.js';
export * from './lifecycle/coordinator/index.js';
export * from './lifecycle/pool/index.js';
export * from './release/eviction/index.js';
export * from './release/leasing/index.js';
export { type Leased, type LeasedHandle, type LeasedOptions, leased } from './release/leasing/leased/leased.js';
