-- Run by a replica at its start and after each fault. It cancels whatever can no longer be
-- believed.
--
-- - `resets` says that the replica has had a fault, so it may have missed reporting a write. Every
--   entry is then invalidated, by deleting the version of the tag that they all depend on.
-- - `renews` says that the replica saw the clock jump, or could not report a refusal. A new epoch
--   then starts, which also cancels every token's acceptance.
-- - If the epoch is not the one that the replica knew, Redis has lost data. Every entry is
--   invalidated, and the time is saved in the field "doubted", so that earlier acceptances no
--   longer count.
--
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, the tag that every entry depends on
local fresh, known_epoch, resets, renews = ARGV[2], ARGV[3], ARGV[4] == '1', ARGV[5] == '1'
local replica_time, tolerance, life = tonumber(ARGV[6]), tonumber(ARGV[7]), tonumber(ARGV[8])

local missing = denied(fleet, ARGV[9] == '1')
if missing ~= '' then fail('the account may not run ' .. missing) end

local state, saved = server_state(), call('HMGET', fleet, 'epoch', 'time', 'skew')
-- A replica that has just started cannot have seen a jump of the clock, so compare with the last
-- heartbeat. Redis's clock was set back if it is behind the saved time, or if it has fallen back
-- against the replica's clock.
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
