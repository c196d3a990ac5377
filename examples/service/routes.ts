import type { FastifyInstance, FastifyReply } from 'fastify';
import { LeaseholdError } from 'leasehold';
import type { ResourceContainer } from 'leasehold/container';
import { Notes } from './notes.js';

class ClientGone extends Error {}

function disconnection({ raw }: FastifyReply): AbortSignal {
  const controller = new AbortController();
  const abort = () => raw.writableFinished || controller.abort(new ClientGone());
  if (raw.destroyed) abort();
  else raw.once('close', abort);
  return controller.signal;
}

const newNote = { type: 'object', required: ['text'], properties: { text: { type: 'string', pattern: '^[^\\0]+$' } } };
const noteId = { type: 'object', properties: { id: { type: 'integer', minimum: 1, maximum: 2 ** 31 - 1 } } };

export function addRoutes(server: FastifyInstance, app: ResourceContainer): void {
  server.post<{ Body: { text: string } }>('/notes', { schema: { body: newNote } }, async (request, reply) => {
    const note = await app.get(Notes).add(request.body.text, disconnection(reply));
    reply.code(201);
    return note;
  });

  server.get<{ Params: { id: number } }>('/notes/:id', { schema: { params: noteId } }, async (request, reply) => {
    const note = await app.get(Notes).find(request.params.id, disconnection(reply));
    if (note === undefined) reply.code(404);
    return note ?? { error: 'NOT_FOUND' };
  });

  // It takes no connection, so it answers when the pool is exhausted.
  server.get('/health', async () => app.snapshot());

  server.setErrorHandler(async (error, request, reply) => {
    if (error instanceof ClientGone) return reply.code(499).send();
    if (!(error instanceof LeaseholdError)) throw error;
    // The pool is exhausted (QUEUE_FULL, TIMEOUT), or the database is out of reach.
    request.log.warn({ code: error.code }, error.message);
    return reply.code(503).header('retry-after', 1).send({ error: error.code });
  });
}
