import { expect, test } from 'vitest';
import { peer } from '../../src/adapters/shared/peer.js';

test('a missing peer names the package to install', () => {
  expect(() => peer('@leasehold/absent')).toThrow(
    expect.objectContaining({
      code: 'MISSING_PEER',
      message: expect.stringContaining('npm install @leasehold/absent'),
    }),
  );
});

test.each(['8.100.0', '10.0.0'])('a peer older than %s is refused', (oldest) => {
  expect(() => peer('pg', oldest)).toThrow(`needs pg ${oldest} or later`);
});

test.each(['7.99.0', '8.9.0', '8.21.0'])('a peer from %s on is loaded', (oldest) => {
  expect(peer('pg', oldest).Client).toBeTypeOf('function');
});
