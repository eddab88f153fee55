# What a page's scenario starts from. `<!-- test: given NAME -->` calls the function NAME in the
# scenario's shell. The faults of docs/troubleshooting.md are planted here.

# in_background COMMAND...; then until_true COMMAND... waits for it, and fails if it has ended.
in_background() { "$@" >>background.log 2>&1 & }
until_true() { until "$@" >/dev/null 2>&1; do kill -0 $! || return; sleep 0.05; done; }

a_fresh_start() { :; }

the_demo() {
  in_background cstp-cache demo --serve
  until_true grep 'The sidecar is at' background.log
}

a_cstp_server() {
  in_background python "$CHECKOUT/tests/docs/sample_server.py"
  until_true curl -f http://127.0.0.1:8100/health
}

# a_proxy [FLAGS...]
a_proxy() {
  a_cstp_server || return
  in_background cstp-cache serve "$@"
  until_true curl -f http://127.0.0.1:8101/readyz
  export CSTP_TOKEN=alice-token
}

a_cache_that_is_too_small() {
  a_proxy --max 2 || return
  for topic in deploy keys webhooks deploy keys webhooks; do cstp-cache query $topic || return; done
}

a_write_after_the_search() {
  a_proxy && cstp-cache query "retry policy" &&
    cstp-cache query --method recordDecision --params '{"decision": "Retry twice"}'
}

a_write_around_the_proxy() {
  local write='{"jsonrpc": "2.0", "id": 1, "method": "cstp.recordDecision",
    "params": {"decision": "Compress audit logs"}}'
  a_proxy && cstp-cache query "compress audit logs" --params '{"limit": 1}' &&
    curl -f http://127.0.0.1:8100/cstp -H "Authorization: Bearer $CSTP_TOKEN" -d "$write"
}

# Each of Alice's hits costs a guardrail check, and a replay before her next decision.
hits_that_add_calls() {
  a_proxy && cstp-cache query --method recordDecision --params '{"decision": "Begin"}' || return
  for topic in deploy keys webhooks; do
    local action='{"action": {"description": "'$topic'"}, "options": {"autoRecord": false}}'
    CSTP_TOKEN=bob-token cstp-cache query --method preAction --params "$action" &&
      cstp-cache query --method preAction --params "$action" || return
  done
  cstp-cache query --method recordDecision --params '{"decision": "End"}'
}

# app.py prints the price that price.txt holds.
an_app() {
  echo 10 >price.txt
  cat >app.py <<'END'
from pathlib import Path
from cstp_cache import Client

@Client.local().cached("prices")
def price():
    return Path("price.txt").read_text().strip()

print("the price is", price())
END
}

a_file_that_changed() { an_app && python app.py && echo 12 >price.txt; }

a_folder_that_others_can_write() { an_app && mkdir -m 777 "$CSTP_QUERY_CACHE_RUNTIME_DIR"; }

# Nothing listens on the sidecar's port in this scenario, so it stands for a hub that is blocked.
no_way_to_the_hub() {
  export CSTP_QUERY_CACHE_MODEL_DIR=$PWD/model HF_HOME=$PWD/hub HF_ENDPOINT=http://127.0.0.1:8101
}

no_model() { export CSTP_QUERY_CACHE_MODEL_DIR=$PWD/.cache/cstp-cache/model; }
