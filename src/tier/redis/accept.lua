-- Notes when the backend accepted a credential, or with no time, that it refused it.
-- KEYS: acceptance
if ARGV[1] == '' then
  redis.call('DEL', KEYS[1])
else
  accept(KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2]))
end
return now
