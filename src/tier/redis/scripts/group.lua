-- KEYS: fleet, group
return checked(server_state(), call('LRANGE', KEYS[2], 0, -1))
