/* Goes on reading behind a record that was asked for, while the hard disk's arm is there. */
#pragma once

#include "store/read/read.h"

/* On the reader's thread. True if it read anything. */
bool ahead_read(const struct read_request *request, const struct fetch_target *asked,
		const struct fetch_result *found);
