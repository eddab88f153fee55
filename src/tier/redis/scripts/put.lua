-- Ends a lease: releases the claim, records the token's acceptance, and stores the entry. An empty
-- record removes the entry instead.
--
-- If a write has changed the stamp since the read began, the answer may be stale. The script then
-- leaves the entry alone and returns 0. Otherwise it returns 1.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, entry, claim, admitted, verified, group, tags...
local read_under, born, expires, record, claimant = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]
local acceptance, acceptance_life, member, max_group = ARGV[7], ARGV[8], ARGV[9], tonumber(ARGV[10])

if claimant ~= '' and (call('GET', KEYS[3]) or ''):sub(1, #claimant) == claimant then
  call('DEL', KEYS[3])
end
local state = server_state()
if acceptance ~= '' then accept(state, KEYS[4], KEYS[5], acceptance, tonumber(acceptance_life)) end
if stamp(state, 7) ~= read_under then return 0 end

-- Do not replace an entry whose read began later than this one. The 5 ms allow for the error in
-- converting times between clocks, so that an entry can still replace itself.
local saved = call('HMGET', KEYS[2], 'stamp', 'born')
local saved_born = saved[1] == read_under and tonumber(saved[2])
if saved_born and saved_born > tonumber(born) + 5 and saved_born <= now then return 1 end
if record == '' then
  call('DEL', KEYS[2])
  return 1
end

call('HSET', KEYS[2], 'stamp', read_under, 'born', born, 'expires', expires, 'record', record)
call('PEXPIREAT', KEYS[2], expires)
-- The tags must live as long as the entry, because a tag that expires invalidates it.
for at = 7, #KEYS do keep_until(KEYS[at], tonumber(expires)) end
if member ~= '' then
  call('LREM', KEYS[6], 0, member)
  call('LPUSH', KEYS[6], member)
  call('LTRIM', KEYS[6], 0, max_group - 1)
  keep_until(KEYS[6], tonumber(expires))
end
return 1
