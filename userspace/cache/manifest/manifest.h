/* What an HLS playlist or a DASH presentation refers to. Pure functions. */
#pragma once

#include "base/error.h"
#include "http/url.h"

#define MANIFEST_MAX_BYTES (4 * MIB)
#define MANIFEST_MAX_URL_BYTES (16 * MIB) /* of all its references together */

enum manifest_format {
	MANIFEST_NONE,
	MANIFEST_UNDECIDED, /* more of the body would tell */
	MANIFEST_HLS,
	MANIFEST_DASH,
};

enum manifest_format manifest_recognise(struct slice start);

struct manifest_reference {
	struct slice url; /* absolute, or as it was written if it is no http or https URL */
	bool is_segment; /* and not a playlist or an initialisation section */
	unsigned track; /* the same for segments that are played one after another */
	int64_t available_ms; /* by the wall clock, where the manifest goes by that; or else 0 */
};

/* The caller sets the members down to `visit`, in one that is otherwise zeroed. */
struct manifest_reader {
	struct http_url url; /* the manifest's own */
	int64_t now_ms;
	int64_t ahead_ms; /* segments that will be available within this time are given too */
	struct error *error;

	/* For each reference in turn, which lasts for the call. It sets `error` to give up. */
	bool (*visit)(struct manifest_reader *reader, const struct manifest_reference *reference);

	bool is_live; /* a later version may list other segments */
	size_t url_bytes;
};

/* False for a text that is no sound manifest; some references may have been given by then. */
bool manifest_read(struct manifest_reader *reader, struct slice text);

/* For the formats: counts against the bound on URLs, and visits one that is relative to `base`. */
bool manifest_spend(struct manifest_reader *reader, size_t bytes);
bool manifest_give(struct manifest_reader *reader, const struct http_url *base,
		   struct manifest_reference reference);
