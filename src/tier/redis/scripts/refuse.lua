-- Records that the backend has just refused a token. The time goes in `fleet`, so that replicas
-- with other settings see it too, and so that a slow call sent before now cannot get the token
-- accepted again.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet, admitted, verified
call('DEL', KEYS[2], KEYS[3])
call('HSET', fleet, short_field('refused:', KEYS[2]), integer(micros))
-- If `fleet` was missing, HSET has made it with no expiry. This gives it one.
keep_until(fleet, now)
