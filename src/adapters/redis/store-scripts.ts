// The Lua of `redisStore`. Users' text reaches it only as keys and arguments.
import { createHash } from 'node:crypto';

export const FORMAT = 1;

export interface Script {
  readonly lua: string;
  readonly sha: string;
  /** The commands that it cannot do without. */
  readonly commands: readonly string[];
}

function script(lua: string): Script {
  const commands = new Set(Array.from(lua.matchAll(/redis\.call\('(\w+)'/g), ([, name]) => name as string));
  return { lua, sha: createHash('sha1').update(lua).digest('hex'), commands: [...commands] };
}

const REFUSE_FORMAT = `return redis.error_reply('LEASEHOLD_FORMAT ' .. (string.match(found, '^%d+') or '?'))`;

// KEYS are a key's state (a hash), its queue (ids by arrival) and its expiries (ids by time). The state's field "" is
// "<format> <last token> <permits>". Its one other field, if any, is "*" while the sorted sets are in use, or else the
// id of a holder who is alone and expires with the state. So a lease that no one else wants touches only the state,
// and a plain HDEL releases it. The state outlasts the release, to remember the last token.
// Positions and tokens come from one series. Once an id has been told that it holds, its score in the queue is minus its
// token, which reorders only the holders.
const READ_STATE = `
local id = ARGV[1]
local state = redis.call('HGETALL', KEYS[1])
local last, permits, who = '0', nil, nil
for i = 1, #state, 2 do
  if state[i] ~= '' then who = state[i] else
    local found = state[i + 1]
    last, permits = string.match(found, '^${FORMAT} (%d+) (%d+)$')
    if not last then ${REFUSE_FORMAT} end
  end
end`;

const DROP_EXPIRED = `
  for _, lapsed in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], '-inf', now)) do
    redis.call('ZREM', KEYS[2], lapsed)
    redis.call('ZREM', KEYS[3], lapsed)
  end`;

const TIME = `
local time = redis.call('TIME')`;
const MILLISECONDS = 'time[1] * 1000 + math.floor(time[2] / 1000)';
const NOW = `${TIME}
local now = ${MILLISECONDS}`;

// Microseconds since 1970 keep tokens growing when the last one has expired or been lost.
const NEXT_TOKEN = `
  token = time[1] .. string.sub('00000' .. time[2], -6)
  if tonumber(token) <= tonumber(last) then token = string.format('%.0f', last + 1) end`;

const EXPIRE_WITH_LAST_ENTRY = `
local latest = redis.call('ZRANGE', KEYS[3], -1, -1, 'WITHSCORES')[2]
for i = 1, 3 do redis.call('PEXPIREAT', KEYS[i], string.format('%.0f', latest)) end`;

/**
 * ARGV: id, mode, permits, ttlMs, waitingTtlMs. Answers with a letter and a number: (o)nly holder or (h)older and the
 * token, (w)aiting and the time to retry, (c)onflict and the permits, or (a)bsent. It may be sent only the state and
 * the first four arguments, and then answers (b)usy if it needs the rest.
 */
export const CLAIM = script(`${READ_STATE}
local mode, ttl = ARGV[2], ARGV[4]
if who == id then
  redis.call('PEXPIRE', KEYS[1], ttl)
  return 'o' .. last
end
if who and not KEYS[2] then return 'b' end ${TIME}
local now = who and ${MILLISECONDS}
local token = false
if who == '*' then ${DROP_EXPIRED}
  token = redis.call('ZSCORE', KEYS[2], id)
  if not token and redis.call('EXISTS', KEYS[2]) == 0 then
    redis.call('HDEL', KEYS[1], who)
    who = nil
  end
end

local joins = not token
if joins then
  if mode == 'renew' then return 'a' end ${NEXT_TOKEN}
  local header = '${FORMAT} ' .. token .. ' ' .. ARGV[3]
  if not who then
    redis.call('HSET', KEYS[1], '', header, id, '')
    redis.call('PEXPIRE', KEYS[1], ttl)
    return 'o' .. token
  end
  if permits ~= ARGV[3] then return 'c' .. permits end
  if mode == 'try' and (who == '*' and redis.call('ZCARD', KEYS[2]) or 1) >= tonumber(permits) then return 'a' end
  if who ~= '*' then
    redis.call('DEL', KEYS[2], KEYS[3])
    redis.call('ZADD', KEYS[2], '-' .. last, who)
    redis.call('ZADD', KEYS[3], now + 1 + redis.call('PTTL', KEYS[1]), who)
    redis.call('HDEL', KEYS[1], who)
  end
  redis.call('ZADD', KEYS[2], token, id)
  redis.call('HSET', KEYS[1], '', header, '*', '')
end

local held = redis.call('ZRANK', KEYS[2], id) < tonumber(permits)
redis.call('ZADD', KEYS[3], now + 1 + (held and ttl or ARGV[5]), id) ${EXPIRE_WITH_LAST_ENTRY}
if held then
  if tonumber(token) < 0 then return string.format('h%.0f', -tonumber(token)) end
  if not joins then ${NEXT_TOKEN}
    redis.call('HSET', KEYS[1], '', '${FORMAT} ' .. token .. ' ' .. permits)
  end
  redis.call('ZADD', KEYS[2], '-' .. token, id)
  return 'h' .. token
end
return string.format('w%.0f', redis.call('ZRANGE', KEYS[3], 0, 0, 'WITHSCORES')[2] - now)`);

/** ARGV: id, channel. It still works for a user who may not publish. */
export const RELEASE = script(`${READ_STATE}
if who == id then
  redis.call('HDEL', KEYS[1], id)
elseif who == '*' and redis.call('ZREM', KEYS[2], id) == 1 then
  redis.call('ZREM', KEYS[3], id) ${NOW} ${DROP_EXPIRED}
  local newest = redis.call('ZRANGE', KEYS[2], permits - 1, permits - 1)[1]
  if newest then redis.pcall('PUBLISH', ARGV[2], newest) end
end`);

// KEYS are the records' data (a hash, whose field "" is the format), their keys in order, and their expiries.
// A letter comes before each record's data: (f)inal or (r)eplaceable.
const READ_RECORDS = `
local found = redis.call('HGET', KEYS[1], '')
if found and found ~= '${FORMAT}' then ${REFUSE_FORMAT} end ${NOW}`;

/** ARGV: key, data, ttlMs, channel, letter. */
export const PUT = script(`${READ_RECORDS}
local key, data = ARGV[1], ARGV[5] .. ARGV[2]
for _, lapsed in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], '-inf', now, 'LIMIT', 0, 100)) do
  redis.call('HDEL', KEYS[1], lapsed)
  redis.call('ZREM', KEYS[2], lapsed)
  redis.call('ZREM', KEYS[3], lapsed)
end
local old = tonumber(redis.call('ZSCORE', KEYS[3], key) or 0) > now and redis.call('HGET', KEYS[1], key)
if old and string.sub(old, 1, 1) == 'f' then return end
local same = old and string.sub(old, 2) == ARGV[2]
redis.call('HSET', KEYS[1], '', '${FORMAT}', key, data)
redis.call('ZADD', KEYS[2], 0, key)
redis.call('ZADD', KEYS[3], now + ARGV[3], key) ${EXPIRE_WITH_LAST_ENTRY}
if not same then redis.pcall('PUBLISH', ARGV[4], key) end`);

/** ARGV: prefix. Answers with a key, its data and its time left, for each record. */
export const LIST = script(`${READ_RECORDS}
local records = {}
for _, key in ipairs(redis.call('ZRANGEBYLEX', KEYS[2], '[' .. ARGV[1], '(' .. ARGV[1] .. '\\127')) do
  local left = (redis.call('ZSCORE', KEYS[3], key) or 0) - now
  local data = left > 0 and redis.call('HGET', KEYS[1], key)
  if data then records[#records + 1] = { key, string.sub(data, 2), left } end
end
return records`);

/**
 * KEYS: one that does not exist. ARGV: commands. Answers with each command that failed, and its error. Redis counts the
 * arguments before it checks rights and reads them after, so HSET and ZADD get enough of them, but invalid ones.
 */
export const TRY_COMMANDS = script(`
local key, failed = KEYS[1], {}
local arguments = { TIME = {}, HGETALL = { key }, EXISTS = { key }, DEL = { key }, PTTL = { key }, ZCARD = { key },
  HSET = { key, 0, 0, 0 }, ZADD = { key, 'x', 0 }, ZRANGE = { key, 0, 0 }, ZRANGEBYSCORE = { key, 0, 0 },
  ZRANGEBYLEX = { key, '-', '+' } }
for _, command in ipairs(ARGV) do
  local reply = redis.pcall(command, unpack(arguments[command] or { key, 0 }))
  if type(reply) == 'table' and reply.err then failed[#failed + 1] = { command, reply.err } end
end
return failed`);
