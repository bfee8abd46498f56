#include "cluster/etcd/link.h"

#include <stdlib.h>

#include "base/metrics.h"
#include "cluster/etcd/json.h"

METRIC_COUNTER(failovers, "ringside_etcd_endpoint_failures_total", "",
	       "Times that an etcd endpoint failed to answer.");

static bool configure(struct transfer *transfer, const struct etcd *etcd)
{
	const struct etcd_options *options = &etcd->options;

	/* Probes find the connection that a restarted host has forgotten, under a quiet watch. */
	return transfer_init(transfer, options->timeout_ms, ETCD_MAX_ANSWER_BYTES) &&
	       TRANSFER_SET(transfer, TCP_KEEPALIVE, 1L) &&
	       TRANSFER_SET(transfer, TCP_KEEPIDLE, 1L) &&
	       TRANSFER_SET(transfer, TCP_KEEPINTVL, 1L) &&
	       TRANSFER_SET(transfer, HTTPHEADER, etcd->headers) &&
	       transfer_use_roots(transfer, options->ca) &&
	       transfer_identify(transfer, options->chain, options->key);
}

struct etcd_link *etcd_link_create(struct etcd *etcd)
{
	struct etcd_link *link = calloc(1, sizeof(*link));

	if (!link)
		return NULL;
	link->etcd = etcd;
	if (configure(&link->transfer, etcd))
		return link;
	etcd_link_destroy(link);
	return NULL;
}

void etcd_link_destroy(struct etcd_link *link)
{
	if (!link)
		return;
	transfer_release(&link->transfer);
	free(link);
}

void etcd_link_begin(struct etcd_link *link, size_t endpoint, const char *path, const json_t *body,
		     int64_t timeout_ms)
{
	char *text = json_dumps(body, JSON_COMPACT);
	struct buffer url = { 0 };

	transfer_reset(&link->transfer);
	link->endpoint = endpoint;
	buffer_printf(&url, "%s/v3/%s%c", link->etcd->options.endpoints[endpoint], path, '\0');
	if (text && !url.failed && TRANSFER_SET(&link->transfer, TIMEOUT_MS, (long)timeout_ms))
		transfer_begin(&link->transfer, url.data, text);
	buffer_release(&url);
	free(text);
}

void etcd_link_wait(struct etcd_link *link, int64_t timeout_ms)
{
	transfer_wait(&link->transfer, link->etcd->cancel_fd, timeout_ms);
	if (link->transfer.running && atomic_load(&link->etcd->cancelled))
		transfer_end(&link->transfer, CURLE_ABORTED_BY_CALLBACK);
}

static const char *describe_transfer(const struct etcd_link *link)
{
	if (atomic_load(&link->etcd->cancelled))
		return "the node is stopping";
	if (link->transfer.outcome == CURLE_OK)
		return "no answer from its JSON gateway; is enable-grpc-gateway set?";
	return transfer_explain(&link->transfer);
}

enum etcd_status etcd_link_judge(const struct etcd_link *link, const json_t *message,
				 struct error *error)
{
	const char *url = link->etcd->options.endpoints[link->endpoint];
	const json_t *fault = json_object_get(message, "error");

	if (json_object_get(etcd_json_unwrap(message), "header"))
		return ETCD_OK;

	/* A stream nests what a plain call has at the top. */
	const json_t *details = json_is_object(fault) ? fault : message;
	const char *text = json_string_value(json_object_get(details, "message"));
	const json_t *code =
		json_object_get(details, "code") ?: json_object_get(details, "grpc_code");

	error_format(error, "etcd at %s: %s", url, text ?: describe_transfer(link));
	return (enum etcd_status)json_integer_value(code) ?: ETCD_UNKNOWN;
}

enum etcd_status etcd_link_call(struct etcd_link *link, size_t endpoint, const char *path,
				const json_t *body, struct etcd_result *result, struct error *error)
{
	struct etcd *etcd = link->etcd;

	etcd_link_begin(link, endpoint, path, body, etcd->options.timeout_ms);
	while (link->transfer.running)
		etcd_link_wait(link, etcd->options.timeout_ms);

	struct slice text = buffer_slice(&link->transfer.received);
	json_t *message =
		link->transfer.outcome ? NULL : json_loadb(text.data, text.length, 0, NULL);
	enum etcd_status status = etcd_link_judge(link, message, error);

	if (!status && result && !etcd_json_result(etcd->prefix, message, 0, result, error))
		status = ETCD_UNKNOWN;
	json_decref(message);
	buffer_release(&link->transfer.received);
	return status;
}

size_t etcd_pass_over(struct etcd *etcd, size_t endpoint)
{
	size_t next = (endpoint + 1) % etcd->options.endpoint_count;

	metric_add(&failovers, 1);
	atomic_compare_exchange_strong(&etcd->preferred, &endpoint, next);
	return next;
}
