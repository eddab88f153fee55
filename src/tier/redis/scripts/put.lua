-- Stores an entry if its tags still have the versions that it was read under.
-- KEYS: fleet, entry, claim, admitted, verified, group, tags...
local read_under, born, expires, record, claimant = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6]
local acceptance, acceptance_life, member, max_group = ARGV[7], ARGV[8], ARGV[9], tonumber(ARGV[10])

if claimant ~= '' and (call('GET', KEYS[3]) or ''):sub(1, #claimant) == claimant then
  call('DEL', KEYS[3])
end
local state = server_state()
if acceptance ~= '' then accept(state, KEYS[4], KEYS[5], acceptance, tonumber(acceptance_life)) end
if stamp(state, 7) ~= read_under then return 0 end

-- An entry that was read later stays. Converting between clocks moves a time by a little.
local saved = call('HMGET', KEYS[2], 'stamp', 'born')
local saved_born = saved[1] == read_under and tonumber(saved[2])
if saved_born and saved_born > tonumber(born) + 5 and saved_born <= now then return 1 end
if record == '' then
  call('DEL', KEYS[2])
  return 1
end

call('HSET', KEYS[2], 'stamp', read_under, 'born', born, 'expires', expires, 'record', record)
call('PEXPIREAT', KEYS[2], expires)
for at = 7, #KEYS do keep_until(KEYS[at], tonumber(expires)) end
if member ~= '' then
  call('LREM', KEYS[6], 0, member)
  call('LPUSH', KEYS[6], member)
  call('LTRIM', KEYS[6], 0, max_group - 1)
  keep_until(KEYS[6], tonumber(expires))
end
return 1
