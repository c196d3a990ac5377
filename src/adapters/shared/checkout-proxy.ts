/** The methods that belong to one checkout, such as `release`. */
export type CheckoutMethods = Record<PropertyKey, unknown>;

/** A connection, with some of its methods replaced by those of one checkout. Everything else reaches the connection. */
export class CheckoutProxy<C extends object> implements ProxyHandler<C> {
  methods: CheckoutMethods;
  readonly proxy: C;

  constructor(connection: C, methods: CheckoutMethods) {
    this.methods = methods;
    this.proxy = new Proxy(connection, this);
  }

  get(connection: C, key: PropertyKey): unknown {
    return Object.hasOwn(this.methods, key) ? this.methods[key] : (connection as CheckoutMethods)[key];
  }

  has(connection: C, key: PropertyKey): boolean {
    return Object.hasOwn(this.methods, key) || key in connection;
  }

  set(connection: C, key: PropertyKey, value: unknown): boolean {
    return Reflect.set(Object.hasOwn(this.methods, key) ? this.methods : connection, key, value);
  }
}
