-- Twice a second, notes the time and how far it is ahead of this replica's, for one that starts later.
-- KEYS: fleet
local skew, life = ARGV[2], tonumber(ARGV[3])

local state = server_state()
if state.epoch ~= '' and math.abs(now - fleet_time('seen:' .. settings)) > 500 then
  call('HSET', fleet, 'seen:' .. settings, integer(now), 'time', integer(now), 'skew', skew)
  keep_until(fleet, now + life)
end
return checked(state, false)
