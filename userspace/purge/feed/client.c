#include "purge/feed/client.h"

#include <jansson.h>

#define MAX_RECEIVED_BYTES (40 * MIB) /* the largest event is a full group of rules */
#define MOMENT_MS 100

bool feed_client_init(struct feed_client *client, const struct config_parent *settings,
		      struct slice ca)
{
	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
		return false;
	client->settings = settings;
	return transfer_init(&client->transfer, settings->timeout_ms, MAX_RECEIVED_BYTES) &&
	       (!ca.length || transfer_use_roots(&client->transfer, ca));
}

void feed_client_release(struct feed_client *client)
{
	if (!client->settings)
		return;
	transfer_release(&client->transfer);
	curl_slist_free_all(client->headers);
	curl_global_cleanup();
}

void feed_client_begin(struct feed_client *client, const char *base, const char *target,
		       const char *header, const char *body)
{
	struct buffer url = { 0 }, bearer = { 0 };

	transfer_reset(&client->transfer);
	curl_slist_free_all(client->headers);
	client->headers = NULL;
	client->base = base;
	buffer_printf(&url, "%s%s%c", base, target, '\0');
	buffer_printf(&bearer, "Authorization: Bearer %.*s%c", SLICE_PRINT(client->settings->token),
		      '\0');
	if (!url.failed && !bearer.failed && transfer_add_header(&client->headers, bearer.data) &&
	    transfer_add_header(&client->headers, header) &&
	    TRANSFER_SET(&client->transfer, HTTPHEADER, client->headers))
		transfer_begin(&client->transfer, url.data, body);
	buffer_release(&url);
	buffer_release(&bearer);
}

void feed_client_wait(struct feed_client *client)
{
	transfer_wait(&client->transfer, -1, MOMENT_MS);
}

long feed_client_status(const struct feed_client *client)
{
	long status = 0;

	curl_easy_getinfo(client->transfer.curl, CURLINFO_RESPONSE_CODE, &status);
	return status;
}

bool feed_client_has_sent(const struct feed_client *client)
{
	long bytes = 0;

	return curl_easy_getinfo(client->transfer.curl, CURLINFO_REQUEST_SIZE, &bytes) !=
		       CURLE_OK ||
	       bytes;
}

void feed_client_explain(const struct feed_client *client, struct error *error)
{
	struct slice text = buffer_slice(&client->transfer.received);
	json_t *answer = json_loadb(text.data, text.length, 0, NULL);
	const char *cause =
		json_string_value(json_object_get(json_object_get(answer, "error"), "message"));

	if (!cause && client->transfer.outcome != CURLE_OK)
		cause = transfer_explain(&client->transfer);
	if (!cause && feed_client_status(client) == 200)
		cause = "the answer ended early, or is not that of a Ringside";
	if (cause)
		error_format(error, "%s: %s", client->base, cause);
	else
		error_format(error, "%s: status %ld", client->base, feed_client_status(client));
	json_decref(answer);
}
