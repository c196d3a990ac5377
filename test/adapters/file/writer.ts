// A process that calls a fileLog for its parent: it gets [method, argument] pairs, and makes each list of calls at once.
import { setImmediate } from 'node:timers/promises';
import { fileLog } from '../../../src/adapters/file/index.js';

const log = fileLog(process.argv[2]);

process.on('message', async (calls) => {
  const answers = [];
  for (const [method, argument] of calls) {
    answers.push(
      log[method](argument).then(
        (value) => ({ value }),
        (error) => ({ error: error.message }),
      ),
    );
    // Spreads the calls over several commits.
    if (answers.length % 3 === 0) await setImmediate();
  }
  process.send(await Promise.all(answers));
});
process.on('disconnect', () => log.close());
