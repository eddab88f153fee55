-- Returns Redis's state, so that an idle replica notices faults too.
--
-- At most twice a second, it also saves Redis's time, and the skew: how far that is ahead of the
-- calling replica's clock. join.lua compares with both, to tell whether a clock was set back while
-- no replica ran. `doctor` uses the "seen" fields to find replicas with other settings.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet
local skew, life = ARGV[2], tonumber(ARGV[3])

local state = server_state()
if state.epoch ~= '' and math.abs(now - fleet_time('seen:' .. settings)) > 500 then
  call('HSET', fleet, 'seen:' .. settings, integer(now), 'time', integer(now), 'skew', skew)
  keep_until(fleet, now + life)
end
return checked(state, false)
