-- KEYS: fleet, entry
local entry = call('HMGET', KEYS[2], 'stamp', 'born', 'expires', 'record')
return checked(health(), entry[1] and entry)
