-- Stores an entry if its tags still have the versions that it was read under.
-- KEYS: entry, claim, acceptance, group, tags...
local read_under, born, expires, record, claimant = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local accepted, acceptance_life, member, max_group = ARGV[6], ARGV[7], ARGV[8], tonumber(ARGV[9])

if claimant ~= '' and (redis.call('GET', KEYS[2]) or ''):sub(1, #claimant) == claimant then
  redis.call('DEL', KEYS[2])
end
if accepted ~= '' then accept(KEYS[3], tonumber(accepted), tonumber(acceptance_life)) end
if stamp(5) ~= read_under then return 0 end

-- An entry that was read later stays. Converting between clocks moves a time by a little.
local saved = redis.call('HMGET', KEYS[1], 'stamp', 'born')
if saved[1] == read_under and tonumber(saved[2]) > tonumber(born) + 5 then return 1 end
if record == '' then
  redis.call('DEL', KEYS[1])
  return 1
end

redis.call('HSET', KEYS[1], 'stamp', read_under, 'born', born, 'expires', expires, 'record', record)
redis.call('PEXPIREAT', KEYS[1], expires)
for at = 5, #KEYS do keep_until(KEYS[at], tonumber(expires)) end
if member ~= '' then
  redis.call('LREM', KEYS[4], 0, member)
  redis.call('LPUSH', KEYS[4], member)
  redis.call('LTRIM', KEYS[4], 0, max_group - 1)
  keep_until(KEYS[4], tonumber(expires))
end
return 1
