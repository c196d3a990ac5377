import fastifyPostgres from '@fastify/postgres';
import Fastify from 'fastify';
import { Pool } from 'leasehold/postgres';
import pg from 'pg';

export const server = Fastify();
const driver = Object.assign({}, pg, { Pool });
await server.register(fastifyPostgres, { connectionString: process.env.DATABASE_URL, pg: driver });
