-- Answers a lookup. It returns the tags' stamp, which is the list of their current versions. If
-- asked, it also returns what is known of the caller's token, the entry, and who holds the claim to
-- fetch it. While a write to one of the tags is in flight, it returns none of these.
--
-- `fleet` is the hash that all replicas share. `verified` says when the backend last accepted the
-- token, and `admitted` says the same in the form that older releases know.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, entry, claim, admitted, verified, tags...
local fresh, tag_life, wants_entry, has_token = ARGV[2], tonumber(ARGV[3]), ARGV[4] == '1', ARGV[5] == '1'
local claimant, claim_life = ARGV[6], ARGV[7]

-- A Redis that could not record a write must serve no hit. One that is full or read-only refuses
-- this whole script, because of the `#!lua` line that scripts.rs puts first. That leaves the
-- account's rights to check here.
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
  -- If Redis has lost data, a refusal of this token may have gone with it. `verified` names the
  -- epoch, which changes at such a loss. `admitted` does not, so it counts only if there was none.
  if admitted and not state.lost_at then at = math.max(at, admitted * 1000) end
  accepted = admitted and at > last_refusal and at <= micros and at
  refused = last_refusal > micros - tag_life * 1000 and last_refusal
end

local entry = false
if wants_entry then
  -- The lookup names the tags of an answer, and then the further tags of a "not found". So the
  -- stamp of a fresh entry is either all of the current stamp or the start of it.
  local saved = call('HGET', KEYS[2], 'stamp')
  if saved and current:sub(1, #saved) == saved then
    entry = call('HMGET', KEYS[2], 'stamp', 'born', 'expires', 'record')
  end
end

local holder = false
if claimant ~= '' and not entry then
  -- A claim is stored as its holder's name followed by a stamp. If a write has changed the stamp
  -- since, the holder's answer will be stale, so take the claim over instead of waiting.
  local claim = call('GET', KEYS[3])
  if claim and claim:sub(#claimant + 1) == current then
    holder = claim:sub(1, #claimant)
  else
    call('SET', KEYS[3], claimant .. current, 'PX', claim_life)
    holder = claimant
  end
  -- Keep the tags alive during the fetch. If one expired, put.lua would take that for a write.
  for at = 6, #KEYS do keep_until(KEYS[at], now + tag_life) end
end

return checked(state, { current, accepted, refused, state.lost_at or false, entry, holder })
