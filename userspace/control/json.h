/* Text that came from outside, as JSON strings. */
#pragma once

#include <jansson.h>

#include "base/slice.h"

/* If the text is not UTF-8, its bytes above 127 are percent-encoded. NULL without memory. */
json_t *control_json_text(struct slice text);

static inline json_t *control_json_string(const char *text)
{
	return control_json_text(slice_from_string(text));
}

/* Empty for anything but a string. It lasts as long as the value. */
static inline struct slice control_json_slice(const json_t *value)
{
	return slice_make(json_string_value(value), json_string_length(value));
}

/* A quotient, or null when `whole` is 0. */
json_t *control_json_ratio(uint64_t part, uint64_t whole);
