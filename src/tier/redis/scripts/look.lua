-- Reads the tags' versions, and with them whatever else a lookup asks for.
-- KEYS: fleet, entry, claim, admitted, verified, tags...
local fresh, tag_life, wants_entry, has_token = ARGV[2], tonumber(ARGV[3]), ARGV[4] == '1', ARGV[5] == '1'
local claimant, claim_life = ARGV[6], ARGV[7]

-- Redis has checked all else that would keep it from recording a write, as this script may write.
if not (redis.acl_check_cmd('HSET', fleet, '', '') and redis.acl_check_cmd('HDEL', fleet, '')) then
  fail('the account may not run HSET and HDEL')
end
local state = server_state()
local current = stamp(state, 6, fresh, now + tag_life)
if not current then return checked(state, false) end

local accepted, refused = false, false
if has_token then
  local last_refusal = fleet_time(short_field('refused:', KEYS[4]))
  local admitted, verified = call('GET', KEYS[4]), call('GET', KEYS[5]) or ''
  local at = verified:sub(1, 32) == state.epoch and tonumber(verified:sub(33)) or 0
  if admitted and not state.lost_at then at = math.max(at, admitted * 1000) end
  accepted = admitted and at > last_refusal and at <= micros and at
  refused = last_refusal > micros - tag_life * 1000 and last_refusal
end

local entry = false
if wants_entry then
  -- A "not found" depends on more tags than an answer does. Those come last.
  local saved = call('HGET', KEYS[2], 'stamp')
  if saved and current:sub(1, #saved) == saved then
    entry = call('HMGET', KEYS[2], 'stamp', 'born', 'expires', 'record')
  end
end

local holder = false
if claimant ~= '' and not entry then
  -- A claim made under other versions is for an answer that nobody can use.
  local claim = call('GET', KEYS[3])
  if claim and claim:sub(#claimant + 1) == current then
    holder = claim:sub(1, #claimant)
  else
    call('SET', KEYS[3], claimant .. current, 'PX', claim_life)
    holder = claimant
  end
  -- A tag that expired during the fetch would look like a write.
  for at = 6, #KEYS do keep_until(KEYS[at], now + tag_life) end
end

return checked(state, { current, accepted, refused, state.lost_at or false, entry, holder })
