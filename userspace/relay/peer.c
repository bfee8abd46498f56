#include "relay/peer.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "relay/private.h"
#include "relay/subrequest.h"

#define MAX_CONNECTIONS 16384

/* A request that waits has its peer probed this many times in each `peer_timeout`. */
#define PROBES_PER_TIMEOUT 4

struct probe {
	struct relay_subrequest subrequest;
	struct relay_peer *peer;
};

static void mark_off(struct relay_peer *peer, const char *cause)
{
	peer->next_probe_ms = clock_monotonic_ms() + RELAY_OFF_MS;
	if (atomic_exchange(&peer->is_off, true))
		return;
	peer->times_off++;
	log_line("peer %s is marked off: %s", peer->member.name, cause);
}

static void mark_up(struct relay_peer *peer)
{
	if (atomic_exchange(&peer->is_off, false))
		log_line("peer %s is up again", peer->member.name);
}

static void end_probe(struct relay_subrequest *subrequest, enum relay_subrequest_result result)
{
	struct probe *probe = CONTAINER_OF(subrequest, struct probe, subrequest);
	struct relay_peer *peer = probe->peer;

	if (result == RELAY_SUBREQUEST_DONE) {
		peer->next_probe_ms = loop_now_ms() + peer->probe_interval_ms;
		mark_up(peer);
	} else if (result == RELAY_SUBREQUEST_REFUSED) {
		mark_off(peer, "it refuses this node's requests");
	}
	peer->is_being_probed = false;
	free(probe);
}

static void probe_if_due(struct relay_peer *peer)
{
	if (loop_now_ms() < peer->next_probe_ms || atomic_exchange(&peer->is_being_probed, true))
		return;

	struct http_request url = { .host = slice_from_string(peer->member.name),
				    .target = SLICE("/") };
	struct probe *probe = malloc(sizeof(*probe));

	if (!probe) {
		peer->is_being_probed = false;
		return;
	}
	probe->peer = peer;
	relay_subrequest_start(&probe->subrequest, peer->probes, &url,
			       &(struct relay_claim){ .kind = RELAY_PING }, end_probe);
}

bool relay_peer_check(struct relay_peer *peer)
{
	probe_if_due(peer);
	return !peer->is_off;
}

bool relay_peer_is_up(struct relay_peer *peer)
{
	return peer && (!peer->is_off || relay_peer_check(peer));
}

static bool is_worth_waiting_for(void *peer)
{
	return relay_peer_check(peer);
}

/* A response may be cut or late because its origin's was, so only a probe can tell. */
static void note_failure(void *peer, bool unreachable, const char *cause)
{
	if (unreachable)
		mark_off(peer, cause);
	else
		probe_if_due(peer);
}

static void note_probe_failure(void *peer, bool unreachable, const char *cause)
{
	(void)unreachable;
	mark_off(peer, cause);
}

static struct origin_group *create_group(const struct origin_peer *peer, const char *scheme,
					 const struct address *address, int64_t timeout_ms)
{
	char text[ADDRESS_TEXT_BYTES], url[sizeof("https://") + ADDRESS_TEXT_BYTES];
	struct origin_options options = {
		.urls = (const char *[]){ url },
		.url_count = 1,
		.host = "client",
		.connect_timeout_ms = timeout_ms,
		.progress_timeout_ms =
			peer->is_worth_waiting_for ? timeout_ms / PROBES_PER_TIMEOUT : timeout_ms,
		.max_connections = MAX_CONNECTIONS,
		.peer = peer,
	};
	struct error ignored;

	snprintf(url, sizeof(url), "%s://%s", scheme, address_format(address, text).data);
	return origin_group_create(&options, &ignored);
}

static bool create_groups(struct relay_peer *peer, const struct relay *relay)
{
	const struct config_cluster *settings = relay->settings;
	const struct member *member = &peer->member;
	int64_t timeout_ms = settings->peer_timeout_ms;

	peer->for_requests = (struct origin_peer){
		.name = member->name,
		.tls = relay->tls_client,
		.source = settings->listen,
		.is_worth_waiting_for = is_worth_waiting_for,
		.note_failure = note_failure,
		.context = peer,
	};
	peer->for_plaintext = peer->for_probes = peer->for_requests;
	peer->for_probes.is_worth_waiting_for = NULL;
	peer->for_probes.note_failure = note_probe_failure;
	peer->secure = create_group(&peer->for_requests, "https", &member->peer, timeout_ms);
	peer->probes = create_group(&peer->for_probes, "https", &member->peer, timeout_ms);
	if (!peer->secure || !peer->probes)
		return false;
	if (!settings->listen_plaintext || member->plaintext_peer.any.sa_family == AF_UNSPEC)
		return true;
	peer->for_plaintext.source = *settings->listen_plaintext;
	peer->plaintext =
		create_group(&peer->for_plaintext, "http", &member->plaintext_peer, timeout_ms);
	return peer->plaintext;
}

void relay_peer_destroy(struct relay_peer *peer)
{
	origin_group_drop(peer->secure);
	origin_group_drop(peer->plaintext);
	origin_group_drop(peer->probes);
	free(peer);
}

static struct relay_peer *create(struct relay *relay, const struct member *member)
{
	struct relay_peer *peer = calloc(1, sizeof(*peer));

	if (!peer)
		return NULL;
	peer->member = *member;
	peer->probe_interval_ms = relay->settings->peer_timeout_ms / PROBES_PER_TIMEOUT;
	if (!create_groups(peer, relay)) {
		relay_peer_destroy(peer);
		return NULL;
	}
	list_append(&relay->peers, &peer->link);
	return peer;
}

static bool is_same_address(const struct address *a, const struct address *b)
{
	struct ip first = ip_from_address(a), second = ip_from_address(b);

	return address_port(a) == address_port(b) && memcmp(&first, &second, sizeof(first)) == 0;
}

static struct relay_peer *find_locked(struct relay *relay, const struct member *member)
{
	list_for_each(link, &relay->peers) {
		struct relay_peer *peer = CONTAINER_OF(link, struct relay_peer, link);

		if (strcmp(peer->member.name, member->name) == 0 &&
		    is_same_address(&peer->member.peer, &member->peer) &&
		    is_same_address(&peer->member.plaintext_peer, &member->plaintext_peer))
			return peer;
	}
	return create(relay, member);
}

struct relay_peer *relay_peer_find(struct relay *relay, const struct member *member)
{
	pthread_mutex_lock(&relay->peers_lock);

	struct relay_peer *peer = find_locked(relay, member);

	pthread_mutex_unlock(&relay->peers_lock);

	/* A node registers only once it answers. */
	if (peer && atomic_exchange(&peer->lease, member->lease) != member->lease)
		mark_up(peer);
	return peer;
}

void relay_note_silence(struct relay *relay, const char *name, bool is_silent)
{
	struct cluster_view *view = cluster_hold_view(relay->cluster);
	uint8_t index = cluster_view_find(view, slice_from_string(name));
	struct relay_peer *peer =
		index == CLUSTER_NOBODY ? NULL : relay_peer_find(relay, &view->members[index]);

	cluster_view_drop(view);
	if (peer && is_silent)
		mark_off(peer, "its heartbeats have stopped");
	else if (peer)
		peer->next_probe_ms = 0;
}

void relay_peer_list(struct relay *relay, struct relay_peers *peers)
{
	peers->count = 0;
	if (!relay)
		return;

	struct cluster_view *view = cluster_hold_view(relay->cluster);

	for (size_t i = 0; i < view->member_count; i++) {
		if (strcmp(view->members[i].name, relay->settings->node) == 0)
			continue;

		struct relay_peer *peer = relay_peer_find(relay, &view->members[i]);

		if (peer)
			peers->items[peers->count++] = peer;
	}
	cluster_view_drop(view);
}
