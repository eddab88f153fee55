-- Reads the tags' versions, and with them whatever else a lookup asks for.
-- KEYS: entry, claim, acceptance, tags...
local fresh, tag_life, wants_entry, wants_acceptance = ARGV[1], tonumber(ARGV[2]), ARGV[3] == '1', ARGV[4] == '1'
local claimant, claim_life = ARGV[5], ARGV[6]

local current = stamp(4, fresh, now + tag_life)
if not current then return { now, false, false, {}, false } end

local accepted = wants_acceptance and redis.call('GET', KEYS[3])

local entry = {}
if wants_entry then
  -- A "not found" depends on more tags than an answer does. Those come last.
  local saved = redis.call('HGET', KEYS[1], 'stamp')
  if saved and current:sub(1, #saved) == saved then
    entry = redis.call('HMGET', KEYS[1], 'stamp', 'born', 'expires', 'record')
  end
end

local holder = false
if claimant ~= '' and #entry == 0 then
  -- A claim made under other versions is for an answer that nobody can use.
  local claim = redis.call('GET', KEYS[2])
  if claim and claim:sub(#claimant + 1) == current then
    holder = claim:sub(1, #claimant)
  else
    redis.call('SET', KEYS[2], claimant .. current, 'PX', claim_life)
    holder = claimant
  end
  -- A tag that expired during the fetch would look like a write.
  for at = 4, #KEYS do keep_until(KEYS[at], now + tag_life) end
end

return { now, current, accepted, entry, holder }
