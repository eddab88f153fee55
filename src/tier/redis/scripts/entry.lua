-- Reads one entry without checking its stamp, for a search among rewordings.
-- KEYS: fleet, entry
local entry = call('HMGET', KEYS[2], 'stamp', 'born', 'expires', 'record')
return checked(server_state(), entry[1] and entry)
