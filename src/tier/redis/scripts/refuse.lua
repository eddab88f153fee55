-- Notes that the backend has just refused a token.
-- KEYS: fleet, admitted, verified
call('DEL', KEYS[2], KEYS[3])
call('HSET', fleet, short_field('refused:', KEYS[2]), integer(micros))
keep_until(fleet, now)
