#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cluster/etcd/json.h"
#include "cluster/etcd/link.h"

#define ELECTION_POLL_MS 100

METRIC_COUNTER(calls_done, "ringside_etcd_calls_total", "result=\"done\"", "Calls to etcd.");
METRIC_COUNTER(calls_failed, "ringside_etcd_calls_total", "result=\"failed\"", "Calls to etcd.");

struct etcd *etcd_create(const struct etcd_options *options, struct error *error)
{
	struct etcd *etcd = calloc(1, sizeof(*etcd));

	if (!etcd) {
		error_format(error, "out of memory");
		return NULL;
	}
	etcd->options = *options;
	(void)snprintf(etcd->prefix, sizeof(etcd->prefix), "/ringside/%s/", options->cluster);
	pthread_mutex_init(&etcd->lock, NULL);
	list_init(&etcd->idle_links);
	etcd->cancel_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

	/* With the last, a member without a leader refuses calls and ends its watches. */
	if (etcd->cancel_fd >= 0 && curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK &&
	    transfer_add_header(&etcd->headers, "Content-Type: application/json") &&
	    transfer_add_header(&etcd->headers, "Expect:") &&
	    transfer_add_header(&etcd->headers, "Grpc-Metadata-Hasleader: true"))
		return etcd;
	error_format(error, "cannot prepare a client for etcd: %s", strerror(errno));
	etcd_destroy(etcd);
	return NULL;
}

void etcd_cancel(struct etcd *etcd)
{
	atomic_store(&etcd->cancelled, true);
	eventfd_write(etcd->cancel_fd, 1);
}

bool etcd_pause(struct etcd *etcd, int64_t duration_ms)
{
	struct pollfd cancel = { .fd = etcd->cancel_fd, .events = POLLIN };

	poll(&cancel, 1, (int)MIN(MAX(duration_ms, 0), INT_MAX));
	return !atomic_load(&etcd->cancelled);
}

void etcd_destroy(struct etcd *etcd)
{
	if (!etcd)
		return;
	list_for_each(link, &etcd->idle_links)
		etcd_link_destroy(CONTAINER_OF(link, struct etcd_link, link));
	curl_slist_free_all(etcd->headers);
	if (etcd->cancel_fd >= 0)
		close(etcd->cancel_fd);
	pthread_mutex_destroy(&etcd->lock);
	free(etcd);
}

static struct etcd_link *take_link(struct etcd *etcd)
{
	pthread_mutex_lock(&etcd->lock);

	struct list *idle = list_pop(&etcd->idle_links);

	pthread_mutex_unlock(&etcd->lock);
	return idle ? CONTAINER_OF(idle, struct etcd_link, link) : etcd_link_create(etcd);
}

static void give_link(struct etcd *etcd, struct etcd_link *link)
{
	pthread_mutex_lock(&etcd->lock);
	list_append(&etcd->idle_links, &link->link);
	pthread_mutex_unlock(&etcd->lock);
}

static bool is_final(enum etcd_status status)
{
	return status == ETCD_OK || status == ETCD_INVALID || status == ETCD_NOT_FOUND ||
	       status == ETCD_EXHAUSTED || status == ETCD_PRECONDITION ||
	       status == ETCD_OUT_OF_RANGE;
}

static enum etcd_status ask_endpoints(struct etcd_link *link, const char *path, const json_t *body,
				      struct etcd_result *result, struct error *error)
{
	struct etcd *etcd = link->etcd;
	int64_t deadline_ms = clock_monotonic_ms() + 2 * etcd->options.timeout_ms;
	size_t endpoint = atomic_load(&etcd->preferred);
	enum etcd_status status = ETCD_UNKNOWN;
	bool electing;

	do {
		electing = false;
		for (size_t i = 0; i < etcd->options.endpoint_count; i++) {
			status = etcd_link_call(link, endpoint, path, body, result, error);
			if (is_final(status) || atomic_load(&etcd->cancelled))
				return status;
			electing |= status == ETCD_UNAVAILABLE;
			endpoint = etcd_pass_over(etcd, endpoint);
		}
	} while (electing && clock_monotonic_ms() < deadline_ms &&
		 etcd_pause(etcd, ELECTION_POLL_MS));
	return status;
}

/* Takes `body`. */
static enum etcd_status call(struct etcd *etcd, const char *path, json_t *body,
			     struct etcd_result *result, struct error *error)
{
	struct etcd_link *link = body && !atomic_load(&etcd->cancelled) ? take_link(etcd) : NULL;
	enum etcd_status status = ETCD_UNKNOWN;

	if (result)
		*result = (struct etcd_result){ 0 };
	if (link) {
		status = ask_endpoints(link, path, body, result, error);
		give_link(etcd, link);
	} else {
		error_format(error, atomic_load(&etcd->cancelled) ? "the node is stopping"
								  : "out of memory");
	}
	json_decref(body);
	metric_add(status ? &calls_failed : &calls_done, 1);
	return status;
}

bool etcd_run(struct etcd *etcd, const struct etcd_operation *operation, struct etcd_result *result,
	      struct error *error)
{
	static const char *const paths[] = {
		[ETCD_RANGE] = "kv/range",
		[ETCD_PUT] = "kv/put",
		[ETCD_DELETE] = "kv/deleterange",
	};

	return call(etcd, paths[operation->verb], etcd_json_operation(etcd->prefix, operation),
		    result, error) == ETCD_OK;
}

bool etcd_transact(struct etcd *etcd, const struct etcd_transaction *transaction,
		   struct etcd_result *result, struct error *error)
{
	return call(etcd, "kv/txn", etcd_json_transaction(etcd->prefix, transaction), result,
		    error) == ETCD_OK;
}

static json_t *one_number(const char *name, int64_t number)
{
	return json_pack("{so}", name, etcd_json_number(number));
}

bool etcd_compact(struct etcd *etcd, int64_t revision, struct error *error)
{
	enum etcd_status status =
		call(etcd, "kv/compaction", one_number("revision", revision), NULL, error);

	/* A revision in the future has the same status. */
	return status == ETCD_OK ||
	       (status == ETCD_OUT_OF_RANGE && strstr(error->text, "compacted"));
}

bool etcd_lease_grant(struct etcd *etcd, int64_t lease, int64_t lifetime_s,
		      struct etcd_result *result, struct error *error)
{
	json_t *body = json_pack("{so so}", "ID", etcd_json_number(lease), "TTL",
				 etcd_json_number(lifetime_s));
	enum etcd_status status = call(etcd, "lease/grant", body, result, error);

	/* An endpoint that then fell silent had granted it. */
	if (status == ETCD_PRECONDITION)
		return etcd_lease_renew(etcd, lease, result, error);
	return status == ETCD_OK;
}

bool etcd_lease_renew(struct etcd *etcd, int64_t lease, struct etcd_result *result,
		      struct error *error)
{
	return call(etcd, "lease/keepalive", one_number("ID", lease), result, error) == ETCD_OK;
}

bool etcd_lease_revoke(struct etcd *etcd, int64_t lease, struct error *error)
{
	enum etcd_status status = call(etcd, "lease/revoke", one_number("ID", lease), NULL, error);

	return status == ETCD_OK || status == ETCD_NOT_FOUND;
}
