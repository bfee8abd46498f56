/* Whether a device's pages may go to sendfile, and which of them are in the page cache. */
#pragma once

#include "store/device.h"

/*
 * Decides, once the size is final, whether segments of that size may be sent with sendfile. NULL if
 * so; otherwise the cause and its cure.
 */
const char *device_enable_sendfile(struct device *device, uint64_t segment_bytes);

/* Whether reading this would not wait. Both need device_enable_sendfile(). */
bool device_is_resident(const struct device *device, uint64_t offset, uint64_t size);

/* False where device_is_resident() would say yes to everything. */
bool device_reports_residency(const struct device *device);
