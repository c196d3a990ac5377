/** `target`, but with a call of `onCall` before that of any of its methods. */
export function observeCalls<T extends object>(target: T, onCall: () => void): T {
  const proxy: T = new Proxy(target, {
    get(_, name) {
      const member: unknown = Reflect.get(target, name);
      if (typeof member !== 'function' || name === 'constructor') return member;
      return (...args: unknown[]) => {
        onCall();
        const result: unknown = member.apply(target, args);
        return result === target ? proxy : result;
      };
    },
  });
  return proxy;
}
