/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef MCX_SERVICES_H
#define MCX_SERVICES_H

#include "core/rpc.h"

#include "mcx.h"

/* An RPC command in progress, and the record that it is writing. */
typedef struct {
	rpc_t *rpc;
	void *context;
	void *record;
	/* If there is one, the call is in shared memory. */
	rpc_delayed_ctx_t *delayed;
} mcx_rpc_call_t;

extern const mcx_kamailio_t mcx_services;

int mcx_load_services(void);

#endif
