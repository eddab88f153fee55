-- Holds a write's tags for `hold` ms, or lets go of them if that is 0, and moves them if asked.
-- With `fresh`, the last tag is touched only for the replicas with other settings.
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
  -- A write that has ended and still holds its tags is one of unknown effect.
  if moves and hold > 0 and fleet_time(short_field('quarantined:', key)) < now + hold then
    call('HSET', fleet, short_field('quarantined:', key), integer(now + hold))
  end
end
if moves then keep_until(fleet, now + hold) end
