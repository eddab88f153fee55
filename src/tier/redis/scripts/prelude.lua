-- Shared by the scripts. Times are on Redis's own clock: milliseconds, but microseconds for tokens.
--
-- A tag is a hash: field "v" is its version, and any other field is a write in flight, with the
-- time at which it is given up. Versions are random and are made on first use, so a tag that was
-- deleted, evicted or flushed never has an old version again.
--
-- What must not be lost unnoticed is in one hash, whose epoch the replicas watch.

local fleet, settings = KEYS[1], ARGV[1]

-- Redis counts errors by their first word, so every replica learns that this one was turned away.
local function fail(cause) error({ err = 'CSTPFAILED ' .. cause }) end

local function call(command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) == 'table' and reply.err then fail(command .. ': ' .. reply.err) end
  return reply
end

local time = call('TIME')
local micros = time[1] * 1000000 + time[2]
local now = math.floor(micros / 1000)

local function integer(number) return string.format('%d', number) end

local function keep_until(key, deadline)
  if call('PTTL', key) < deadline - now then
    call('PEXPIRE', key, integer(math.max(deadline - now, 1)))
  end
end

-- A field of the fleet's hash for a tag or a token. Two that share one only cost each other hits.
local function short_field(kind, key) return kind .. key:sub(-4) end

local function fleet_time(field) return tonumber(call('HGET', fleet, field)) or 0 end

-- The server's id, how often it has turned away a call that could be a replica's write, the epoch,
-- since when the epoch is known to follow a loss, and the note of the last write that spared us.
local function server_state()
  local info = call('INFO', 'replication', 'errorstats')
  -- Every hit comes this way, and a plain search is much quicker than a pattern.
  local function after(text) return select(2, info:find(text, 1, true)) end
  if not after('role:master') then error({ err = 'READONLY it is a replica' }) end
  -- This id changes on every restart and failover, either of which can bring back old data.
  local server, rejected = info:match('^:(%x+)', after('master_replid:')):sub(1, 16), 0
  for code, count in info:sub(after('# Errorstats') or -1):gmatch('errorstat_(%u+):count=(%d+)') do
    if code == 'NOPERM' then
      -- Other programs' commands may be denied too, and only scripts can be ours.
      for denied in call('INFO', 'commandstats'):gmatch('cmdstat_eval.-rejected_calls=(%d+)') do
        rejected = rejected + denied
      end
    elseif (' OOM READONLY MISCONF NOREPLICAS BUSY CLUSTERDOWN CSTPFAILED '):find(' ' .. code .. ' ') then
      rejected = rejected + count
    end
  end
  local saved = call('HMGET', fleet, 'epoch', 'doubted', 'spared:' .. settings)
  local epoch = saved[1] and saved[1]:sub(1, 16) == server and saved[1] or ''
  return { server = server, rejected = rejected, epoch = epoch, lost_at = tonumber(saved[2]), spared = saved[3] }
end

-- A reply that the link checks before it believes it.
local function checked(state, reply) return { micros, state.epoch, state.rejected, reply } end

-- A write that spares these settings leaves a new version, and notes the one that it stands for.
local function as_seen_here(version, spared)
  return spared and spared:sub(1, 16) == version and spared:sub(17) or version
end

-- The versions of the tags from KEYS[first] on, or nil while one of them is being written.
-- A tag with no version gets `fresh`, if that is given.
local function stamp(state, first, fresh, deadline)
  local parts = { state.server }
  for at = first, #KEYS do
    local key, version, given_up = KEYS[at], nil, false
    local fields = call('HGETALL', key)
    for field = 1, #fields, 2 do
      if fields[field] == 'v' then
        version = fields[field + 1]
      elseif tonumber(fields[field + 1]) <= now then
        -- Nobody said how this write ended, so it counts as done.
        call('HDEL', key, fields[field], 'v')
        given_up = true
      elseif fields[field]:sub(18) ~= settings then
        return nil
      end
    end
    if given_up or not version then
      -- The tag may have been evicted with a write's hold in it.
      if not fresh or fleet_time(short_field('quarantined:', key)) > now then return nil end
      version = fresh
      call('HSET', key, 'v', version)
      keep_until(key, deadline)
    end
    parts[#parts + 1] = as_seen_here(version, state.spared)
  end
  return table.concat(parts)
end

-- Notes a token's acceptance, which is an epoch and then a time, unless a refusal came after it.
-- `admitted` is the same time without an epoch, for replicas that know of none.
local function accept(state, admitted, verified, acceptance, life)
  local at = math.min(tonumber(acceptance:sub(33)), micros)
  local millis, last = math.floor(at / 1000), call('GET', verified) or ''
  local refused = math.max(fleet_time(short_field('refused:', admitted)), state.lost_at or 0)
  if acceptance:sub(1, 32) ~= state.epoch or at <= refused or millis + life <= now then return end
  if last:sub(1, 32) ~= state.epoch or at > tonumber(last:sub(33)) then
    call('SET', verified, state.epoch .. integer(at), 'PXAT', integer(millis + life))
  end
  if millis > tonumber(call('GET', admitted) or 0) then
    call('SET', admitted, integer(millis), 'PXAT', integer(millis + life))
  end
end

