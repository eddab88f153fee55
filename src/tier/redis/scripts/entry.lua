-- Reads one entry without checking its stamp, for a search among rewordings.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, entry
local entry = call('HMGET', KEYS[2], 'stamp', 'born', 'expires', 'record')
return checked(server_state(), entry[1] and entry)
