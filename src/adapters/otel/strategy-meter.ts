import type { Attributes, BatchObservableResult, Meter, Observable } from '@opentelemetry/api';

/** From an acquire from a pool, well under a millisecond, to a lease held for minutes. The SDK's defaults suit milliseconds. */
const SECONDS = [0.0001, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

/** One number, or one for each value of an attribute. */
type Reading = number | { attribute: string; values: Readonly<Record<string, number>> };

export const by = (attribute: string, values: Readonly<Record<string, number>>): Reading => ({ attribute, values });

type Define<Stats> = (name: string, unit: string, description: string, read: (stats: Stats) => Reading) => void;

/** The instruments of one strategy. Counts are read from its `stats()` on collection, and so cost nothing in between. */
export class StrategyMeter<Stats> {
  readonly #meter: Meter;
  readonly #attributes: Attributes;
  readonly #readers = new Map<Observable, (stats: Stats) => Reading>();
  readonly #counters = new Set<Observable>();

  constructor(meter: Meter, attributes: Attributes) {
    this.#meter = meter;
    this.#attributes = attributes;
  }

  /** A count that goes up and down. */
  readonly upDownCounter: Define<Stats> = (name, unit, description, read) =>
    this.#readers.set(this.#meter.createObservableUpDownCounter(name, { unit, description }), read);

  /** A count that only grows. */
  readonly counter: Define<Stats> = (name, unit, description, read) => {
    const counter = this.#meter.createObservableCounter(name, { unit, description });
    this.#readers.set(counter, read);
    this.#counters.add(counter);
  };

  /** A value that makes no sense to add up. */
  readonly gauge: Define<Stats> = (name, unit, description, read) =>
    this.#readers.set(this.#meter.createObservableGauge(name, { unit, description }), read);

  /** Gives a function that takes milliseconds and records seconds. */
  duration(name: string, description: string): (ms: number, more?: Attributes) => void {
    const advice = { explicitBucketBoundaries: SECONDS };
    const histogram = this.#meter.createHistogram(name, { unit: 's', description, advice });
    return (ms, more) => histogram.record(ms / 1000, more ? { ...this.#attributes, ...more } : this.#attributes);
  }

  /**
   * Reports `stats()` at each collection, until the function that it gives is called. One more collection then sees all
   * but the counters at zero, because a cumulative reader repeats for ever what it saw last.
   */
  start(stats: () => Stats): () => void {
    const instruments = [...this.#readers.keys()];
    let stopped = false;
    const collect = (result: BatchObservableResult): void => {
      const now = stats();
      for (const [instrument, read] of this.#readers) {
        const reading = read(now);
        const zero = stopped && !this.#counters.has(instrument);
        if (typeof reading === 'number') {
          // An unlimited `max` is left out, since not every exporter can carry Infinity.
          if (Number.isFinite(reading)) result.observe(instrument, zero ? 0 : reading, this.#attributes);
          continue;
        }
        for (const [value, count] of Object.entries(reading.values)) {
          result.observe(instrument, zero ? 0 : count, { ...this.#attributes, [reading.attribute]: value });
        }
      }
      // Not at once: the SDK is walking its list of callbacks, and would skip the next.
      if (stopped) queueMicrotask(() => this.#meter.removeBatchObservableCallback(collect, instruments));
    };
    this.#meter.addBatchObservableCallback(collect, instruments);
    return () => {
      stopped = true;
    };
  }
}
