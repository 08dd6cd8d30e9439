import { s3Server } from "../support/s3-server.js";
import { bucketSuite } from "../support/store-suite.js";

bucketSuite("Ceph", s3Server());
