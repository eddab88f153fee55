-- The functions that the scripts share. This text is put before each script.
--
-- All times are on Redis's own clock. They are in milliseconds, except that the times of tokens'
-- acceptances and refusals are in microseconds.
--
-- Each tag is a hash. Its field "v" is its version. Any other field is a hold by a write in flight,
-- and its value is the time at which the hold expires. A version is random, and is made when the
-- tag is first read. So a write only has to delete "v", and a tag that was evicted or flushed can
-- never get an old version back.
--
-- A stamp is the server's id followed by the versions of an entry's tags, in 16 hex digits each. An
-- entry is fresh while the stamp that it was read under equals the current one.
--
-- Losing a quarantine or a refusal would be unsafe, so they are all in one hash, `fleet`, with a
-- random epoch. If Redis loses that hash, the epoch changes, and every replica notices.

local fleet, settings = KEYS[1], ARGV[1]

-- Ends the script with an error. Redis counts errors by their first word, and `server_state` reads
-- that count, so every replica learns that this call failed.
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

-- Makes a key live until at least `deadline`. It never shortens the key's life.
local function keep_until(key, deadline)
  if call('PTTL', key) < deadline - now then
    call('PEXPIRE', key, integer(math.max(deadline - now, 1)))
  end
end

-- Names the field of `fleet` for a tag's or a token's key. It uses only the last four hex digits of
-- the key, which bounds the hash. Two keys that share a field share their quarantines or refusals,
-- which can cost hits but never makes one wrong.
local function short_field(kind, key) return kind .. key:sub(-4) end

local function fleet_time(field) return tonumber(call('HGET', fleet, field)) or 0 end

-- Returns what a replica needs in order to judge this Redis:
-- - server: the server's id.
-- - rejected: how many calls it has rejected that could have been some replica's report of a write.
-- - epoch: the current epoch, or '' if there is none for this server.
-- - lost_at: when a replica found that data had been lost, if that has happened in this epoch.
-- - spared: the note that `as_seen_here` needs, if there is one.
local function server_state()
  local info = call('INFO', 'replication', 'errorstats')
  -- This runs for every hit, so it uses plain searches, which are much quicker than patterns.
  local function after(text) return select(2, info:find(text, 1, true)) end
  if not after('role:master') then error({ err = 'READONLY it is a replica' }) end
  -- The replication id changes on every restart and failover. Either can bring back old data, so
  -- stamps and epochs start with the id, and those from before no longer match.
  local server, rejected = info:match('^:(%x+)', after('master_replid:')):sub(1, 16), 0
  for code, count in info:sub(after('# Errorstats') or -1):gmatch('errorstat_(%u+):count=(%d+)') do
    if code == 'NOPERM' then
      -- NOPERM also counts other programs' denied commands. The sidecar sends only scripts, so
      -- count only the rejected EVAL and EVALSHA calls.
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

-- Wraps a reply with Redis's state, which the sidecar checks before it believes the reply.
local function checked(state, reply) return { micros, state.epoch, state.rejected, reply } end

-- Some writes must invalidate a tag only for replicas with other settings (see write.lua). Such a
-- write changes the version, and leaves a note for its own settings: the new version followed by
-- the old one. This function applies that note, so that replicas with those settings still see the
-- old one.
local function as_seen_here(version, spared)
  return spared and spared:sub(1, 16) == version and spared:sub(17) or version
end

-- Returns the current stamp of the tags from KEYS[first] on, or nil while a write holds one of
-- them. A tag that has no version is given `fresh`, and is kept until `deadline`. Without `fresh`,
-- such a tag makes the result nil.
local function stamp(state, first, fresh, deadline)
  local parts = { state.server }
  for at = first, #KEYS do
    local key, version, given_up = KEYS[at], nil, false
    local fields = call('HGETALL', key)
    for field = 1, #fields, 2 do
      if fields[field] == 'v' then
        version = fields[field + 1]
      elseif tonumber(fields[field + 1]) <= now then
        -- The hold has expired and nobody reported how its write ended, so count it as done.
        call('HDEL', key, fields[field], 'v')
        given_up = true
      -- A hold's name may end in the settings that it spares. Any other hold applies to us.
      elseif fields[field]:sub(18) ~= settings then
        return nil
      end
    end
    if given_up or not version then
      -- The tag may have been evicted with a quarantine in it, so check the copy in `fleet`.
      if not fresh or fleet_time(short_field('quarantined:', key)) > now then return nil end
      version = fresh
      call('HSET', key, 'v', version)
      keep_until(key, deadline)
    end
    parts[#parts + 1] = as_seen_here(version, state.spared)
  end
  return table.concat(parts)
end

-- Records that the backend accepted a token. `acceptance` is an epoch (32 digits) followed by the
-- time at which the call was sent. It is ignored if a refusal came after that time, or if it is
-- from another epoch, as a refusal may then have been lost.
--
-- The key `verified` gets the epoch and the time. The key `admitted` gets only the time, in
-- milliseconds, for older releases that have no epochs.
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

