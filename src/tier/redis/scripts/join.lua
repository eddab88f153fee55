-- Lets a replica in, at its start or after a fault, and ends all that may no longer be true.
-- KEYS: fleet, the tag of every entry
local fresh, known_epoch, resets, renews = ARGV[2], ARGV[3], ARGV[4] == '1', ARGV[5] == '1'
local replica_time, tolerance, life = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])

local missing = denied(fleet, ARGV[9] == '1')
if missing ~= '' then fail('the account may not run ' .. missing) end

local state, saved = server_state(), call('HMGET', fleet, 'epoch', 'time', 'skew')
-- The clock may have been set back while no replica ran: alone, or together with the replica's.
if known_epoch == '' and saved[2] then
  renews = renews or saved[2] - now > tolerance or saved[3] - (now - replica_time) > tolerance
end
local lost = renews or state.epoch ~= (saved[1] or '') or known_epoch ~= '' and known_epoch ~= state.epoch

if renews or state.epoch == '' then
  state.epoch, state.lost_at = state.server .. fresh, nil
  call('DEL', fleet)
  call('HSET', fleet, 'epoch', state.epoch)
end
if lost and not state.lost_at then call('HSET', fleet, 'doubted', integer(micros)) end
keep_until(fleet, now + life)
if lost or resets then call('HDEL', KEYS[2], 'v') end
return checked(state, false)
