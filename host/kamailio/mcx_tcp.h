/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef MCX_TCP_H
#define MCX_TCP_H

#include "mcx.h"

int mcx_tcp_state(str hop);
void mcx_cork(str hop);
void mcx_uncork(void);

#endif
