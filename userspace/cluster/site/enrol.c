/* A member of etcd that has lost its data must be removed, and be added as another. */
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "cluster/site/private.h"
#include "cluster/transfer.h"

#define CALL_TIMEOUT_MS 3000

/* etcd changes its members only once those that stay have been connected for five seconds. */
#define PATIENCE_MS 15000
#define RETRY_US 250000

/* Takes `body`. The answer if the status is 200, or NULL. */
static json_t *call(struct transfer *transfer, const struct site_node *member, const char *verb,
		    json_t *body, struct error *error)
{
	struct site_text url = site_format("https://%s/v3/cluster/member/%s",
					   site_address(member, SITE_ETCD_PORT).text, verb);
	char *text = json_dumps(body, JSON_COMPACT);
	long status = 0;

	json_decref(body);
	transfer_reset(transfer);
	if (text)
		transfer_begin(transfer, url.text, text);
	free(text);
	while (transfer->running)
		transfer_wait(transfer, -1, CALL_TIMEOUT_MS);
	curl_easy_getinfo(transfer->curl, CURLINFO_RESPONSE_CODE, &status);

	struct slice received = buffer_slice(&transfer->received);
	json_t *answer = json_loadb(received.data, received.length, 0, NULL);

	if (transfer->outcome == CURLE_OK && status == 200 && answer)
		return answer;
	error_format(error, "etcd on %s: %s", member->name,
		     transfer->outcome != CURLE_OK
			     ? transfer_explain(transfer)
			     : json_string_value(json_object_get(answer, "error"))
				       ?: "its answer is not understood");
	json_decref(answer);
	return NULL;
}

static bool change(struct transfer *transfer, const struct site_node *member, const char *verb,
		   json_t *body, struct error *error)
{
	json_t *answer = call(transfer, member, verb, body, error);
	bool changed = answer != NULL;

	json_decref(answer);
	return changed;
}

static bool text_is(const json_t *value, const char *text)
{
	return json_is_string(value) && strcmp(json_string_value(value), text) == 0;
}

/* It may be repeated after any failure. A member that has yet to start has no name. */
static bool enrol_through(struct transfer *transfer, const struct site_node *member,
			  const struct site_node *node, struct error *error)
{
	struct site_text url =
		site_format("https://%s", site_address(node, SITE_ETCD_PEER_PORT).text);
	json_t *answer = call(transfer, member, "list", json_object(), error), *known;
	bool done = answer != NULL, is_expected = false;
	size_t i;

	json_array_foreach(json_object_get(answer, "members"), i, known) {
		const json_t *name = json_object_get(known, "name");
		bool has_url =
			text_is(json_array_get(json_object_get(known, "peerURLs"), 0), url.text);

		if (has_url && !name)
			is_expected = true;
		else if (done && (has_url || text_is(name, node->name)))
			done = change(transfer, member, "remove",
				      json_pack("{sO}", "ID", json_object_get(known, "ID")), error);
	}
	json_decref(answer);
	return done && (is_expected || change(transfer, member, "add",
					      json_pack("{s[s]}", "peerURLs", url.text), error));
}

static bool enrol(struct transfer *transfer, const struct site *site, const struct site_node *node,
		  struct error *error)
{
	int64_t deadline_ms = clock_monotonic_ms() + PATIENCE_MS;
	bool is_reachable = true;
	struct error cause;

	if (change(transfer, node, "list", json_object(), &cause))
		return error_set(error,
				 "etcd still runs on %s; --join is for a machine that has none",
				 node->name);
	error_format(&cause, "no other node runs it");
	while (is_reachable && clock_monotonic_ms() < deadline_ms) {
		is_reachable = false;
		for (const struct site_node *member = site->nodes;
		     member < site->nodes + site->node_count; member++) {
			if (member == node || !member->runs_etcd)
				continue;
			if (enrol_through(transfer, member, node, &cause))
				return true;
			is_reachable |= transfer->outcome == CURLE_OK;
		}
		usleep(RETRY_US);
	}
	return error_set(error, "cannot make %s a member of etcd: %s", node->name, cause.text);
}

bool site_enrol(const struct site *site, const struct site_node *node,
		const struct cluster_credentials *credentials, struct error *error)
{
	struct transfer transfer = { 0 };

	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
		return error_set(error, "cannot set up libcurl");

	bool is_ready = transfer_init(&transfer, CALL_TIMEOUT_MS, MIB) &&
			transfer_use_roots(&transfer, credentials->ca) &&
			transfer_identify(&transfer, credentials->chain, credentials->key) &&
			TRANSFER_SET(&transfer, TIMEOUT_MS, (long)CALL_TIMEOUT_MS);
	bool enrolled = is_ready ? enrol(&transfer, site, node, error)
				 : error_set(error, "cannot set up libcurl");

	transfer_release(&transfer);
	curl_global_cleanup();
	return enrolled;
}
