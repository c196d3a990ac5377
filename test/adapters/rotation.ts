import { expect } from 'vitest';

export const eventually = (read) => expect.poll(read, { timeout: 15_000, interval: 10 });

/** A password in a vault. `apply` sets it on the server. Like a real vault, it gives the new one only once it works. */
export async function rotatingPassword(apply) {
  let version = 0;
  let current: Promise<string>;
  const rotate = () => {
    const password = `secret-${++version}`;
    current = apply(password).then(() => password);
    return current;
  };
  await rotate();
  return { rotate, read: () => current };
}

/**
 * Keeps four callers busy while the password changes three times, and gives their errors. Each change waits for new
 * connections. So the pool must replace them as it goes.
 */
export async function rotateUnderLoad(db, request, rotate) {
  const errors = [];
  let opened = 0;
  let running = true;
  db.on('opened', () => opened++);
  const callers = Array.from({ length: 4 }, async () => {
    while (running) await db.use(request).catch((error) => errors.push(error));
  });
  try {
    for (let round = 0; round < 3; round++) {
      await rotate();
      const before = opened;
      await eventually(() => opened).toBeGreaterThan(before + 4);
    }
  } finally {
    running = false;
    await Promise.all(callers);
  }
  return errors;
}
