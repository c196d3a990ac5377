import { peer } from '../shared/peer.js';

export const otel = peer<typeof import('@opentelemetry/api')>('@opentelemetry/api');
