-- Lists the keys in a group, which are the entries that one text could be a rewording of.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, group
return checked(server_state(), call('LRANGE', KEYS[2], 0, -1))
