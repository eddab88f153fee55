-- KEYS: fleet, group
return checked(health(), call('LRANGE', KEYS[2], 0, -1))
