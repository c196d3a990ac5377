export { eager } from './eager.js';
export { type LazyOptions, lazy } from './lazy.js';
export {
  type PartialSteps,
  partial,
  type StepOptions,
  type StepProgress,
  type Stepped,
  type StepValue,
  type StepValues,
} from './partial/partial.js';
export { type StreamChunks, type StreamOptions, stream } from './partial/stream.js';
export {
  type Around,
  type AroundMethod,
  type AroundOptions,
  around,
  type CallOutcome,
  type MethodCall,
  type PromisedOverloads,
} from './proxies/around.js';
export {
  type Deferred,
  type DeferredIsFull,
  type DeferredOptions,
  type DeferredWithLimit,
  deferred,
  type MethodArguments,
  type OverloadResult,
  type RestoredArguments,
} from './proxies/deferred.js';
export { type Gated, gated } from './proxies/gated.js';
export type { MethodName, MethodOverloads } from './proxies/methods.js';
export type { Shared, SharedCloseReason, SharedEvents, SharedStats, SlotStats } from './types.js';
