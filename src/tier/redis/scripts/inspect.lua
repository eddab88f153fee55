-- Tells `doctor` how many other sets of settings are in use, how long the longest quarantine still
-- lasts, and how far Redis's clock has been set back. It changes nothing.
-- prelude.lua defines the terms, and the functions and variables that are not defined here.
-- KEYS: fleet
local others, quarantined = 0, 0
local fields = call('HGETALL', fleet)
for at = 1, #fields, 2 do
  local kind, name = fields[at]:match('^(%l+):(%x+)$')
  if kind == 'seen' and name ~= settings and math.abs(now - fields[at + 1]) < 5000 then
    others = others + 1
  elseif kind == 'quarantined' then
    quarantined = math.max(quarantined, fields[at + 1] - now)
  end
end
return checked(server_state(), { others, quarantined, math.max(fleet_time('time') - now, 0) })
