-- Records the start or the end of a write. If `moves` is set, its tags lose their versions, which
-- invalidates the entries that depend on them. The tags are then held for `hold` ms, or released if
-- that is 0.
--
-- | Event | moves | hold |
-- | The write starts | no | the longest that it can run |
-- | It was turned away | no | 0 |
-- | It was answered | yes | 0 |
-- | It got no clear answer | yes | the quarantine |
--
-- If `fresh` is given, the write spares its last tag for replicas with the caller's settings, and
-- touches it only for the others. `as_seen_here` in prelude.lua explains how.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, tags...
local write, moves, hold, fresh = ARGV[2], ARGV[3] == '1', tonumber(ARGV[4]), ARGV[5]

for at = 2, #KEYS do
  local key, spares = KEYS[at], fresh ~= '' and at == #KEYS
  local version = moves and spares and call('HGET', key, 'v')
  if version then
    local field = 'spared:' .. settings
    call('HSET', key, 'v', fresh)
    call('HSET', fleet, field, fresh .. as_seen_here(version, call('HGET', fleet, field)))
  elseif moves then
    call('HDEL', key, 'v')
  end

  local field = spares and write .. settings or write
  if hold > 0 then
    call('HSET', key, field, integer(now + hold))
    keep_until(key, now + hold)
  else
    call('HDEL', key, field)
  end
  -- Copy a quarantine to `fleet`, so that it still applies if Redis evicts the tag.
  if moves and hold > 0 and fleet_time(short_field('quarantined:', key)) < now + hold then
    call('HSET', fleet, short_field('quarantined:', key), integer(now + hold))
  end
end
if moves then keep_until(fleet, now + hold) end
