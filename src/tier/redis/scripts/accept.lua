-- KEYS: fleet, admitted, verified
accept(server_state(), KEYS[2], KEYS[3], ARGV[2], tonumber(ARGV[3]))
