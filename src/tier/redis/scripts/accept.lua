-- KEYS: fleet, admitted, verified
accept(health(), KEYS[2], KEYS[3], ARGV[2], tonumber(ARGV[3]))
