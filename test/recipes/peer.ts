// Takes the place of src/adapters/shared/peer.ts. As in a user's project, the library then loads the same copy of each
// driver as the packages of this folder do.
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

export const peer = (name: string) => require(name);
