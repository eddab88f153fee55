-- Shared by the scripts. Times are milliseconds on Redis's own clock.
--
-- A tag is a hash: field "v" is its version, and any other field is a write in flight, with the
-- time at which it is given up. Versions are random and are made on first use, so a tag that was
-- deleted, evicted or flushed never has an old version again.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function keep_until(key, deadline)
  if redis.call('PTTL', key) < deadline - now then
    redis.call('PEXPIRE', key, string.format('%d', math.max(deadline - now, 1)))
  end
end

-- The versions of the tags from KEYS[first] on, or nil while one of them is being written.
-- A tag with no version gets `fresh`, if that is given.
local function stamp(first, fresh, deadline)
  -- This id changes on every restart and failover, either of which can bring back old versions.
  local parts = { string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)'):sub(1, 16) }
  for at = first, #KEYS do
    local key, version, given_up = KEYS[at], nil, false
    local fields = redis.call('HGETALL', key)
    for field = 1, #fields, 2 do
      if fields[field] == 'v' then
        version = fields[field + 1]
      elseif tonumber(fields[field + 1]) > now then
        return nil
      else
        -- Nobody said how this write ended, so it counts as done.
        redis.call('HDEL', key, fields[field], 'v')
        given_up = true
      end
    end
    if given_up or not version then
      if not fresh then return nil end
      version = fresh
      redis.call('HSET', key, 'v', version)
      keep_until(key, deadline)
    end
    parts[#parts + 1] = version
  end
  return table.concat(parts)
end

local function accept(key, accepted, life)
  if accepted + life > now and accepted > tonumber(redis.call('GET', key) or 0) then
    redis.call('SET', key, string.format('%d', accepted), 'PXAT', string.format('%d', accepted + life))
  end
end

