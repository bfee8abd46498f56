/* HTTPS requests by libcurl, one after another over a kept connection. One thread at a time. */
#pragma once

#include <curl/curl.h>

#include "base/buffer.h"

struct transfer {
	CURLM *multi;
	CURL *curl;
	size_t max_bytes; /* of `received` */

	bool running;
	CURLcode outcome; /* once it no longer runs */
	struct buffer received; /* the user may consume it as it comes */
	int64_t heard_ms; /* when it began, or bytes last came */
	char failure[CURL_ERROR_SIZE];
};

#define TRANSFER_SET(transfer, option, value) \
	(curl_easy_setopt((transfer)->curl, CURLOPT_##option, value) == CURLE_OK)

/* Into a zeroed one, which must not move, and needs releasing either way. */
bool transfer_init(struct transfer *transfer, int64_t connect_timeout_ms, size_t max_bytes);
void transfer_release(struct transfer *transfer);

/* These take PEM that outlives the transfer. */
bool transfer_use_roots(struct transfer *transfer, struct slice ca);
bool transfer_identify(struct transfer *transfer, struct slice chain, struct slice key);

/* Ends any request, and forgets it. Until transfer_begin() succeeds, the next one has failed. */
void transfer_reset(struct transfer *transfer);

/* After a reset, and any options. With a `body` it is a POST. Both strings are copied. */
void transfer_begin(struct transfer *transfer, const char *url, const char *body);

/* Makes progress. Returns early on new bytes, the end, or when `wake_fd` (or -1) is readable. */
void transfer_wait(struct transfer *transfer, int wake_fd, int64_t timeout_ms);

void transfer_end(struct transfer *transfer, CURLcode outcome);

/* For an `outcome` that is not CURLE_OK. */
const char *transfer_explain(const struct transfer *transfer);

/* False without memory. */
bool transfer_add_header(struct curl_slist **headers, const char *line);
