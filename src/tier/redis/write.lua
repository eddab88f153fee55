-- Marks a write as in flight for `hold` ms, or as over if that is 0, and moves its tags if asked.
-- KEYS: tags...
local write, moves, hold = ARGV[1], ARGV[2] == '1', tonumber(ARGV[3])

for _, key in ipairs(KEYS) do
  if moves then redis.call('HDEL', key, 'v') end
  if hold > 0 then
    redis.call('HSET', key, write, string.format('%d', now + hold))
    keep_until(key, now + hold)
  else
    redis.call('HDEL', key, write)
  end
end
return now
