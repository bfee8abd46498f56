/* The relay's life, and what each thread knows of the members. */
#include <stdlib.h>

#include "relay/private.h"
#include "relay/subrequest.h"

/* By then a new owner has taken over whatever is still in demand. */
#define HANDOVER_MS (INT64_C(3600) * 1000)

static __thread struct relay_thread *this_thread;

static bool create_tls(struct relay *relay, struct error *error)
{
	const struct cluster_credentials *own = cluster_credentials(relay->cluster);

	relay->tls_client = tls_client_create(
		&(struct tls_client_options){ .ca = own->ca, .chain = own->chain, .key = own->key },
		error);
	if (!relay->tls_client)
		return false;
	relay->tls_server =
		tls_server_create(&(struct tls_server_options){ .client_ca = own->ca }, error);
	if (!relay->tls_server)
		return false;

	struct tls_certificates *certificates = tls_certificates_create();

	if (!certificates)
		return error_set(error, "out of memory");
	tls_server_set_certificates(relay->tls_server, certificates);
	return tls_certificates_add(certificates, own->chain, own->key, error);
}

struct relay *relay_create(struct cluster *cluster, struct error *error)
{
	struct relay *relay = calloc(1, sizeof(*relay));

	if (!relay) {
		error_format(error, "out of memory");
		return NULL;
	}
	relay->cluster = cluster;
	relay->settings = cluster_settings(cluster);
	relay->observer.invalidated = relay_spread_invalidation;
	pthread_mutex_init(&relay->peers_lock, NULL);
	pthread_mutex_init(&relay->skew.lock, NULL);
	list_init(&relay->peers);
	if (create_tls(relay, error))
		return relay;
	relay_destroy(relay);
	return NULL;
}

void relay_attach(struct relay *relay, struct cache *cache, struct purge_log *purges)
{
	relay->cache = cache;
	relay->purges = purges;
	cache_set_observer(cache, &relay->observer);
}

void relay_destroy(struct relay *relay)
{
	struct list *link;

	if (!relay)
		return;
	while ((link = list_pop(&relay->peers)))
		relay_peer_destroy(CONTAINER_OF(link, struct relay_peer, link));
	pthread_mutex_destroy(&relay->peers_lock);
	pthread_mutex_destroy(&relay->skew.lock);
	tls_server_destroy(relay->tls_server);
	tls_client_drop(relay->tls_client);
	free(relay);
}

struct tls_server *relay_tls_server(const struct relay *relay)
{
	return relay->tls_server;
}

bool relay_thread_start(struct relay *relay)
{
	this_thread = calloc(1, sizeof(*this_thread));
	if (this_thread)
		this_thread->relay = relay;
	return this_thread;
}

void relay_thread_finish(void)
{
	if (!this_thread)
		return;
	relay_subrequests_cancel();
	cluster_view_drop(this_thread->view);
	free(this_thread);
	this_thread = NULL;
}

struct relay_thread *relay_thread(void)
{
	struct relay_thread *thread = this_thread;
	struct relay *relay = thread->relay;

	if (thread->view && thread->view->generation == cluster_generation(relay->cluster))
		return thread;
	cluster_view_drop(thread->view);
	thread->view = cluster_hold_view(relay->cluster);

	/* By name, so that a registration left over from its last run is not taken for a peer. */
	thread->self = cluster_view_find(thread->view, slice_from_string(relay->settings->node));
	memset(thread->peers, 0, sizeof(thread->peers));
	return thread;
}

static struct relay_peer *peer_at(struct relay_thread *thread, uint8_t index)
{
	if (index == CLUSTER_NOBODY || index == thread->self)
		return NULL;
	if (!thread->peers[index])
		thread->peers[index] =
			relay_peer_find(thread->relay, &thread->view->members[index]);
	return thread->peers[index];
}

struct relay_route relay_route(struct relay_thread *thread, const struct cache_zone *zone,
			       const struct http_request *request)
{
	const struct cluster_view *view = thread->view;
	struct slot_owners owners =
		view->slots[cluster_slot_by(request->host, request->target, zone->shards_by_url)];
	struct relay_route route = {
		.first = peer_at(thread, owners.first),
		.second = peer_at(thread, owners.second),
		.is_second = owners.second == thread->self && owners.second != CLUSTER_NOBODY,
	};

	if (view->moved_ms && loop_now_ms() - view->moved_ms < HANDOVER_MS)
		route.former = peer_at(thread, owners.previous);
	return route;
}

const char *relay_other_owner(const struct cache_request *request)
{
	struct relay_peer *owner =
		request->zone->replicas
			? relay_route(relay_thread(), request->zone, request->request).first
			: NULL;

	return owner ? owner->member.name : NULL;
}

/* A node connects from the address of its listener of that kind. Others go before this one. */
static uint8_t find_sender(const struct relay_thread *thread, const struct address *address,
			   bool in_plaintext)
{
	struct ip source = ip_from_address(address);
	uint8_t found = CLUSTER_NOBODY;

	for (size_t i = 0; i < thread->view->member_count; i++) {
		const struct member *member = &thread->view->members[i];
		struct ip listed =
			ip_from_address(in_plaintext ? &member->plaintext_peer : &member->peer);

		if (!listed.version || memcmp(&listed, &source, sizeof(source)) != 0)
			continue;
		found = (uint8_t)i;
		if (found != thread->self)
			break;
	}
	return found;
}

void relay_count_sent(const struct http_exchange *exchange, bool in_plaintext)
{
	struct relay_thread *thread = relay_thread();
	struct relay_peer *peer =
		peer_at(thread, find_sender(thread, exchange->peer, in_plaintext));

	if (peer)
		*(in_plaintext ? &peer->sent_plaintext_bytes : &peer->sent_secure_bytes) +=
			exchange->body_bytes_sent;
}

enum relay_sender relay_identify(struct http_exchange *exchange, struct relay_claim *claim)
{
	struct http_request *request = &exchange->request;

	if (!exchange->secure &&
	    find_sender(relay_thread(), exchange->peer, true) == CLUSTER_NOBODY)
		return RELAY_FROM_STRANGER;
	if (exchange->client_announced)
		return RELAY_FROM_CLIENT;
	if (!relay_claim_take(&request->fields, claim) || exchange->request_body ||
	    !http_request_is_read(request))
		return RELAY_FROM_STRANGER;
	if (!exchange->secure && (claim->secure || claim->kind > RELAY_TIER))
		return RELAY_FROM_STRANGER;
	exchange->client = claim->client.any.sa_family == AF_UNSPEC ? NULL : &claim->client;
	exchange->secure = claim->secure;
	request->version = claim->version;
	return RELAY_FROM_PEER;
}

void relay_acknowledge(struct http_response *response, struct arena *arena)
{
	http_response_init(response, 204, arena);
	relay_outcome_set(&response->fields, CACHE_PASS);
}
